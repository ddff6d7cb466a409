"""The case file and the files that it names, validated, as typed values."""
