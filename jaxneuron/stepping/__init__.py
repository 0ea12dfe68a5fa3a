"""One step of any cell, which simulations, networks, fits and analyses all take."""
