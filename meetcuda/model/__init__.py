"""What the paper defines: the equations, one plain trial, parameters, rules and the network."""
