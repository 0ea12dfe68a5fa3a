"""What every other layer stands on: parameters, currents, errors and small numerics."""
