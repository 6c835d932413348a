"""The methods that ours is compared with, one file each."""
