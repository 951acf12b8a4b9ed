"""`dhlnn replay` follows the advice of `dhlnn hedge` along the closes that really came."""
