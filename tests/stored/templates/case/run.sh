echo 7
echo {a} | grep -v a
true
