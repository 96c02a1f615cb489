"""Tables, dates and labels as people hold them, turned into arrays. It imports no solver."""
