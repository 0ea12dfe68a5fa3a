"""The steps by which a `LearnedMap` is fitted."""
