"""One estimate on a cluster: stand-ins for the objects that hold markets, whose work is done where the markets are."""
