"""Gridding methods: arrays in, arrays out."""
