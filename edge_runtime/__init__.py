"""What a gateway runs."""
