"""The kind of liability for each kind of contract."""

from dhlnn_cli.liabilities.base import Liability
from dhlnn_cli.liabilities.flow import DealerBook
from dhlnn_cli.liabilities.portfolio import Portfolio
from dhlnn_cli.options.base import Contract
from dhlnn_cli.options.flow import Flow


def liability_of(contract: Contract) -> Liability:
    return DealerBook(contract) if isinstance(contract, Flow) else Portfolio(contract)
