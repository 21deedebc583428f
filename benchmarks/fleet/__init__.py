"""Sites on several agents and a three-node NATS cluster, on loopback. docs/fleet.md has the figures."""
