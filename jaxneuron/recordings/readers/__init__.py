"""Reading and writing recordings. Each format yields raw channels; `choose` interprets them."""
