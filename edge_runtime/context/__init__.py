"""What earlier readings say about the present operating condition."""
