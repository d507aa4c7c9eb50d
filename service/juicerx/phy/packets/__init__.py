"""The data after the pilots: 5G's polar chain, the equaliser, and the loop that joins them to the channel estimate."""
