"""`morf view`: an ordinary MQTT subscriber that serves a live page."""
