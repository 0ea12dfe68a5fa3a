"""Files: recordings, saved models, NCS input files and exports."""
