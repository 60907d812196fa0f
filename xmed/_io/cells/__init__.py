"""What single cells mean: numbers, dates and labels."""
