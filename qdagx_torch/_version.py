"""Here rather than in the package's metadata, which a checkout that is not installed lacks."""

VERSION = "0.3.0"
