"""The release number, which products record."""

VERSION = "1.2.0"
