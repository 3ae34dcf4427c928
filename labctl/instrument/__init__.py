"""What is believed about a bench, and what its frames mean. It knows no Lab and no device."""
