"""Snapshots in, a checkpoint out. Importing this package does not import torch."""
