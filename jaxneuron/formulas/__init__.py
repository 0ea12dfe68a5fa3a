"""Equations as data: their form, their algebra, and reading them off a traced function."""
