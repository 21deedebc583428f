"""New models for a running agent: sent signed over MQTT or swapped on disk, tested, and reversible."""
