"""What an operator does to a deployment from outside: export its clients, and list, configure and close its pools."""
