"""Tables of numbers, as spreadsheets and other programs save them."""
