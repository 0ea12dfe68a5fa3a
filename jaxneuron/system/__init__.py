"""What every layer needs of the operating system: files and worker processes."""
