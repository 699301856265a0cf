"""The release number, which products record."""

VERSION = "1.0.0"
