"""The MQTT agent: session, store and embedded broker."""
