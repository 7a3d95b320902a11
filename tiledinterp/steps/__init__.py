"""What is done before and after the method. Each option of `settings.OPTIONS` has one file here."""
