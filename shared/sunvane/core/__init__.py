"""Sites, times, arrays, the sun and errors: what every other package needs."""
