"""Files: saved models and networks, NeuroML, NCS and exports."""
