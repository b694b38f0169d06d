"""The maximum: components along which the rows spread most."""
