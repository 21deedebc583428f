"""Kills an agent, restarts its broker and cuts its link in mid-stream, then accounts for every reading."""
