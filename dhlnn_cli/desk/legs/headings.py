"""What a heading says that its column is. The first pattern that fits decides."""

import re
from functools import lru_cache

from dhlnn_cli.data.tables import vocabulary
from dhlnn_cli.data.tables.headings import contains
from dhlnn_cli.data.tables.vocabulary import fold

QUANTITY = (
    "quantity|qty|contracts|lots|anzahl|menge|stuck|kontrakte|quantite|cantidad|quantita"
    "|quantidade|aantal|antal|数量|持有数量|持仓数量"
)
DATE = "date|time|datetime|timestamp|day|on|at|datum|fecha|data"
PRICE = "price|prc|px|premium|prem|kurs|preis"
ENTRY = "open|opened|opening|entry|entered|purchase|acquired|start|created|trade|fill|initial"
RUN_TOGETHER = r"(?<=[a-z]{3})(qty|quantity|price|type|date|size|name|symbol|value)\b"

# A role, its precedence among columns of that role, and words that the heading must contain.
PATTERNS: tuple[tuple[str, int, str], ...] = (
    ("ignore", 0, "pct|percent|chng|chg|change|dte|days|years|time to|distance|rank|ratings?"),
    ("ignore", 0, "gamma|vega|theta|rho|iv|implied|volatility|margin|intrinsic|extrinsic|yield"),
    ("ignore", 0, "per day|per month|break even|breakeven|target|stop|limit|reinvest|volume"),
    ("ignore", 0, "open int|open interest|oi|itm|otm|moneyness|beta|fx|exchange rate|dividends?"),
    ("account", 0, "accounts?|acct|acc|portfolio|alias|konto|depot|client|broker|trader|owner"),
    ("ignore", 0, "^(?!.*(underlying|symbol) id).*id|conid|cusip|isin|sedol|figi|ref|serial"),
    ("ignore", 0, "^(no|nr|num|row|index|line|leg no|leg number|unnamed.*|order|order number)$"),
    ("exit_hint", 0, "^(realized|realised|final) (p l|pn l|pnl|profit|gain)"),
    ("ignore", 0, "p l|pnl|pn l|pl|gain|profit|return|roi|unreali[sz]ed|bp effect|balance"),
    ("delta", 0, "delta"),
    ("coins", 0, "size currency"),
    ("price", 0, "^share price$"),
    ("spot", 0, f"(underlying|und|index|stock|spot|share)( last| current| mark)? ({PRICE}|last)"),
    ("ignore", 0, "currency|ccy|exchange|exch|venue|sector|industry|country|issuer|sub category"),
    ("ignore", 0, "order type|price type|time in force|tif|exercise (style|type)|^style$|model"),
    ("ignore", 0, "trading class|prior|prev|previous|overnight|earnings|(bid|ask|last) size"),
    ("ignore", 0, "available|sellable|settled|pledged|^group$"),
    ("settles", 0, f"(settlement|settle) ({DATE})"),
    ("fees", 0, "commissions?|comm|fees?"),
    ("level", 0, "level of detail|data discriminator|detail|^level$"),
    ("deliverable", 0, "deliverables?"),
    ("multiplier", 0, "multiplier|mult|contract size|multiplikator|(shares|units) per"),
    ("lot_size", 0, "lot size|market lot"),
    ("ratio", 0, "ratio|factor|bezugsverhaltnis"),
    ("strike", 0, "|".join(vocabulary.STRIKE) + "|^k$|strk|行权价"),
    ("expiry", 0, "|".join(vocabulary.EXPIRY) + "|exp|expiry date|last trade date or|到期日"),
    ("closed_quantity", 0, f"(closed?|exit|assigned) ({QUANTITY})|({QUANTITY}) (closed|assigned)"),
    ("quantity", -1, f"(net|remaining|filled|current) ({QUANTITY})|^(filled|remaining|net pos)$"),
    ("quantity", -1, f"({QUANTITY}) (remaining|filled|left)"),
    ("bought", 0, f"(long|buy|bought) ({QUANTITY})|({QUANTITY}) (long|bought)|^(long|bought)$"),
    ("sold", 0, f"(short|sell|sold) ({QUANTITY})|({QUANTITY}) (short|sold|written)"),
    ("sold", 0, "^(short|sold|written)$"),
    ("quantity", 0, QUANTITY),
    ("effect", 0, "effect|open close|open or close|^o c$"),
    ("status", 0, "status|state|result|outcome|open closed|^(is )?(open|active|live)$"),
    ("exit", 0, f"^(date )?(close|closed|closing|exit|exited|assignment)( \\w+)? ({DATE})$"),
    ("exit", 0, "^(date |is |was )?(closed|exit|exited|expired|assigned|exercised|rolled)$"),
    ("exit", 0, f"(exit|buyback|buy back|btc|assigned) ({PRICE}|cost)|(cost|price) to close"),
    ("exit_hint", 0, f"^(close|closing|closed) ({PRICE}|cost)$|^close$|date sold"),
    ("as_of", 0, "as of|asof|(report|snapshot|position|valuation|statement) date|snapshot"),
    ("as_of", 0, "cob|close of business|(business|holdings?) date"),
    ("value", 0, "(market|mkt|current|position|mark|total) (value|val)|net liq"),
    ("value", 0, "marktwert|kurswert|waarde|valorisation|市值"),
    ("credit", 0, "credit|received|collected|income"),
    ("entry", 0, f"(avg|average|unit) cost|^avg$|({ENTRY}|avg|average|cost|basis) ({PRICE})"),
    ("entry", 0, f"({PRICE}) paid"),
    ("cost", 0, "cost|basis"),
    ("notional", 0, "notional|nominal"),
    ("cash", 0, "value|proceeds|debit|total|cash|(net|gross) (amount|amt)|wert|^amount .+"),
    ("opened", 0, f"({ENTRY}) ({DATE})|date (opened|acquired|entered)|^(opened|entered|placed)$"),
    ("mark", 0, f"^(mark|marks|mtm)( {PRICE.replace('|', '| ')})?$|(market|mkt) ({PRICE})"),
    ("mark", 1, f"^(mid|midpoint|mid price|current ({PRICE}))$|现价"),
    ("mark", 2, f"^(last|ltp|last( traded?)? ({PRICE})|settle|settlement price)$"),
    ("mark", 2, "^(px last|aktueller kurs|slotkoers|dernier cours)$"),
    ("bid", 0, "^bid( price)?$"),
    ("ask", 0, "^(ask|offer)( price)?$"),
    ("price", 0, "^(price|quote|kurs|preis|prix|precio)$"),
    ("cash", 0, PRICE),
    ("date", 0, f"^(\\w+ )?({DATE})( \\w+)?$"),
    ("sign", 0, "sign|signum"),
    ("side", 0, "put call|call put|call or put|put or call|^(c p|p c|cp|pc|right|cp flag)$"),
    ("side", 0, "(option|opt|contract) (type|kind|side|right)|^(is )?(call|put)$"),
    ("action", 0, "side|direction|dir|action|buy sell|buy or sell|long short|long or short"),
    ("action", 0, "^(b s|l s|bs|ls)$|richtung|sens|transaction|trans|txn|activity|is (short|long)"),
    ("structure", 0, "strategy|structure|spread|setup|strategie|trade type"),
    ("kind", 0, "type|typ|kind|class|category|segment|art"),
    ("underlying", 0, "underlying|underlier|basiswert|sous jacent|subyacente|^und$"),
    ("underlying", 1, "root"),
    ("symbol", 0, "ticker|symbol|sym|symbole|simbolo|代码"),
    ("symbol", 1, "instrument|contract|security|option|stock|asset|scrip|coin|pair|cross|series"),
    ("description", 0, "description|desc|bezeichnung|details|名称"),
    ("symbol", 2, "name|company|wertpapier|holding|investment"),
    ("quantity", 1, "positions?|pos|bestand"),
    ("quantity", 2, "size|units"),
    ("shares", 0, "shares"),
    ("quantity", 3, "^(amount|number|n)$"),
    ("note", 0, "notes?|comments?|remarks?|memo|tags?|label|bemerkung|notiz"),
    ("ignore", 0, "^(code|product|leg)$"),
)


@lru_cache(maxsize=2**12)
def role_of(heading: str) -> tuple[str, int]:
    """Return the role and its precedence, or `unknown` where no pattern fits."""
    if "%" in heading:
        return "ignore", 0
    folded = re.sub(RUN_TOGETHER, r" \1", fold(heading[:80]))
    fitting = (one for one in PATTERNS if contains(folded, one[2]))
    return next(fitting, ("unknown", 0, ""))[:2]
