"""The stations' side of MQTT, for `streamrm publish`, `sensor`, `simulate` and `demo`."""
