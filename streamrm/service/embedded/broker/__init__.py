"""The embedded broker: MQTT 3.1, 3.1.1 and 5 on one loopback port, in a process of its own."""
