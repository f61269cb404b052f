"""From files and messages to checked readings and weather: validate, resample, flag."""
