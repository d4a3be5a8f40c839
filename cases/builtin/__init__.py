"""The cases that come with the package. island/ is a case folder, and the others are code."""
