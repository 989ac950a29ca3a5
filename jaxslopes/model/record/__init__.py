"""What a fit leaves behind: how it is made, what it says of the response, and its file."""
