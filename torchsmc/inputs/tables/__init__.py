"""Tables as people save them: from a file to named columns of numbers."""
