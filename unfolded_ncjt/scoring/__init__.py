"""The rates and the feasibility of anyone's precoders."""
