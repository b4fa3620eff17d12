# Turns holdback.h into a test that calls every function with zeros and null pointers.
BEGIN {
    RS = ";"
    print "#include \"check.h\"\nTEST(every_function_survives_null_pointers) {"
}
{ gsub(/\/\/[^\n]*\n/, "") }
/typedef|[(][*]/ || !match($0, /(holdback_status_t|void) holdback_[a-z_]+[(]/) { next }
{
    split(substr($0, RSTART, RLENGTH), words, " ")
    call = words[2] "0"
    parameters = substr($0, RSTART)
    for (commas = gsub(/,/, ",", parameters); commas > 0; commas--)
        call = call ", 0"
    if (words[1] == "void")
        print "    " call ");"
    else if (words[2] !~ /^holdback_(error|log)_set/)
        print "    EXPECT(HOLDBACK_ERROR_NULL, " call "));"
}
END { print "}" }
