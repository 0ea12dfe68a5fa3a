"""How well a model predicts a cell, what it costs, and what it can be trusted for."""
