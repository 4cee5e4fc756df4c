"""The interactive page, on Mesa's SolaraViz. `page`, `panels` and `controls` need the extra `lab`."""
