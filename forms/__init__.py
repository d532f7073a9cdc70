"""The methods, as UFL."""
