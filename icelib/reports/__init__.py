"""What is written for people to read: the results page and the gallery of the paper's figures."""
