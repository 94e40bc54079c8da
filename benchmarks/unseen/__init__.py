"""Random smooth problems, each solved by us and by IPOPT from a straight line."""
