"""The budget of retimes. A retime is no reallocation, but its client must still be told, so they are rationed."""

from stream_ws.scheduling.load import Load
from stream_ws.scheduling.policies.adaptive import tuning


class RetimeBudget:
    """Each round earns a fraction of a retime, and a pool can save up about one for each client."""

    def __init__(self, load: Load) -> None:
        self.balance = 0.0
        self._load = load

    def earn(self) -> None:
        self.balance = min(self.balance + tuning.RETIME_RATE, self._most())

    def spend(self, retimes: float) -> None:
        """This may leave a debt, since closing a channel and making room under a cap do not wait for the budget."""
        self.balance = max(self.balance - retimes, -self._most())

    def surcharge(self) -> float:
        """The price of clearing a branch. It falls as the savings grow, so that they are used."""
        return tuning.RETIME_PRICE * (1 - tuning.RETIME_DISCOUNT * self.balance / self._most())

    def _most(self) -> float:
        return float(self._load.clients + tuning.CROWD)
