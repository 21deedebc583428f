"""What morf-ast is measured against."""
