"""From a config to published months."""
