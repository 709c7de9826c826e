// Package kerberos gets tickets from a keytab or a ticket cache, keeps them fresh, and proves them by SASL GSSAPI.
//
// It works with the files that MIT's kinit and kvno work with. The messages and the ciphers are gokrb5's; reading the
// settings, finding KDCs and crossing realms are done here, since that library does each differently from MIT.
//
// Hadoop checks a ticket only when a connection opens. A Login from a keytab therefore just logs in again when its
// ticket has run out. One from a ticket cache renews the ticket in memory for as long as the KDC allows, and takes
// up whatever kinit has put into the cache since. No cache is ever written.
package kerberos
