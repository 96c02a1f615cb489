"""The likelihood by simulation: guided bridges, and a particle filter made of them."""
