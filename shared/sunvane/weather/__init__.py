"""Weather variables, and putting a run on a site's step."""
