"""Reading recordings. Each format yields raw channels, and `interpret` makes sweeps of them."""
