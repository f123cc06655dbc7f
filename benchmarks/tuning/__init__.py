"""The scripts that fit the package's constants."""
