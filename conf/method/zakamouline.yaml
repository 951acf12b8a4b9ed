name: zakamouline
