"""What a slope's moments say of its law, whatever that is."""
