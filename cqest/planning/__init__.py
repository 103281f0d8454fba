"""Chooses bags, trees and checks by the data, within a budget. The result is a frozen plan."""
