"""What a law does in closed loop: settling, cost, limits and the optimality gap."""
