name: leland
